"""A binary heap of whole numbers in an array, whose first entry counts them. The least comes out first."""

from numpy import ndarray

from .jit import in_place_kernel

#: A key holds its rank above so many bits, and an index in them.
INDEX_BITS = 31
INDEX_MASK = 2**INDEX_BITS - 1


@in_place_kernel
def push(heap: ndarray, key: int) -> None:
    heap[0] += 1
    at = heap[0]
    while at > 1 and heap[at >> 1] > key:
        heap[at] = heap[at >> 1]
        at >>= 1
    heap[at] = key


@in_place_kernel
def pop(heap: ndarray) -> int:
    least, last = heap[1], heap[heap[0]]
    heap[0] -= 1
    at, child = 1, 2
    while child <= heap[0]:
        if child < heap[0] and heap[child + 1] < heap[child]:
            child += 1
        if heap[child] >= last:
            break
        heap[at] = heap[child]
        at, child = child, 2 * child
    heap[at] = last
    return least
