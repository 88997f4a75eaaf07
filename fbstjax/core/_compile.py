import jax


def program(f):
    return jax.jit(f)
