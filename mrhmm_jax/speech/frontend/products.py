"""Small matrix products in float32."""

import numpy as np
from jaxtyping import Float

# BLAS runs a product of up to this many multiplications on the calling thread. Waking more
# threads for products this small costs far more than it saves when the cores are busy.
SERIAL_PRODUCT = 1 << 18


def operand(matrix: Float[np.ndarray, "outputs inputs"]) -> Float[np.ndarray, "inputs outputs"]:
    return np.ascontiguousarray(matrix.T, np.float32)


def product(
    rows: Float[np.ndarray, "time inputs"], matrix: Float[np.ndarray, "inputs outputs"]
) -> Float[np.ndarray, "time outputs"]:
    step = max(1, SERIAL_PRODUCT // matrix.size)
    if len(rows) <= step:
        return rows @ matrix
    return np.concatenate([rows[at : at + step] @ matrix for at in range(0, len(rows), step)])
