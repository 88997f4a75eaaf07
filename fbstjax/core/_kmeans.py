"""k-means, and the k-means filter: from many good draws, a few that lie in different places."""

import jax.numpy as jnp
from jax import Array, lax


def kmeans(points: Array, most: int, count: Array | int, kept: Array, n_steps: int = 5) -> Array:
    """Labels for the `kept` of some points, shape (n, p), in `count` clusters of at `most` so many.

    Centres start at the first point and then farthest first, which favours outlying clusters.
    """

    def distances(centres: Array) -> Array:
        return jnp.square(points[None] - centres[:, None]).sum(-1)

    def seed(k: Array, centres: Array) -> Array:
        return centres.at[k].set(points[jnp.where(kept, distances(centres).min(0), -1).argmax()])

    def move(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        labels = distances(state[0]).argmin(0).astype(jnp.int32)
        member = (labels[None] == jnp.arange(most)[:, None]) & kept[None]
        size = member.sum(1, keepdims=True).astype(points.dtype)
        total = jnp.where(member[..., None], points[None], 0).sum(1)
        return jnp.where(size > 0, total / jnp.maximum(size, 1), jnp.inf), labels

    centres = jnp.full((most, points.shape[1]), jnp.inf, points.dtype)
    start = lax.fori_loop(0, count, seed, centres), jnp.zeros(len(points), jnp.int32)
    return lax.fori_loop(0, n_steps + 1, move, start)[1]


def best_of_clusters(points: Array, scores: Array, n_clusters: int, n_top: int) -> Array:
    """Indices of the best point in each k-means cluster of the `n_top` highest scores.

    The best point overall is always among them, and stands in for an empty cluster.
    """
    scores = jnp.where(jnp.isnan(scores), -jnp.inf, scores)
    top_scores, top = lax.top_k(scores, min(n_top, scores.shape[0]))
    top = jnp.where(top_scores > -jnp.inf, top, top[0])
    labels = kmeans(points[top], n_clusters, n_clusters, jnp.ones(len(top), bool))
    return top[(labels[None] == jnp.arange(n_clusters)[:, None]).argmax(1)]
