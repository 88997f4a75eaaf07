"""The k-means filter: from many good draws, a few that lie in different places."""

import jax.numpy as jnp
from jax import Array, lax


def kmeans(points: Array, n_clusters: int, n_steps: int = 5) -> Array:
    """Cluster labels for points of shape (n, p).

    Centres start at the first point and then farthest first, which favours outlying clusters.
    """

    def distances(centres: Array) -> Array:
        return jnp.square(points[None] - centres[:, None]).sum(-1)

    def seed(k: Array, centres: Array) -> Array:
        return centres.at[k].set(points[distances(centres).min(0).argmax()])

    def move(_: Array, centres: Array) -> Array:
        member = distances(centres).argmin(0)[None] == jnp.arange(n_clusters)[:, None]
        size = member.sum(1, keepdims=True).astype(points.dtype)
        total = jnp.where(member[..., None], points[None], 0).sum(1)
        return jnp.where(size > 0, total / jnp.maximum(size, 1), centres)

    centres = lax.fori_loop(1, n_clusters, seed, jnp.repeat(points[:1], n_clusters, axis=0))
    return distances(lax.fori_loop(0, n_steps, move, centres)).argmin(0)


def best_of_clusters(points: Array, scores: Array, n_clusters: int, n_top: int) -> Array:
    """Indices of the best point in each k-means cluster of the `n_top` highest scores.

    The best point overall is always among them, and stands in for an empty cluster.
    """
    scores = jnp.where(jnp.isnan(scores), -jnp.inf, scores)
    top_scores, top = lax.top_k(scores, min(n_top, scores.shape[0]))
    top = jnp.where(top_scores > -jnp.inf, top, top[0])
    labels = kmeans(points[top], n_clusters)
    return top[(labels[None] == jnp.arange(n_clusters)[:, None]).argmax(1)]
