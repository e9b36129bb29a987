"""How much is worked on at a time. These affect speed and memory, and no statistic."""

VALUES_IN_CACHE = 2**17  # about as many as a processor's cache holds
SITES_AT_ONCE = 1024  # so that a task is worth starting, and its arrays stay small
CHUNK_BYTES = 30 * 2**20  # of an ensemble; larger arrays are mapped afresh each time, which is slow
CHUNKS_ON_A_CARD = 8  # times as large, so that each holds several batches
_ON_A_CARD = 32  # a batch of days is then 64 MB, and its kernels run as long as they take to launch


def widening(device: object, most: int = _ON_A_CARD) -> int:
    """Return how many times as much as a processor this device takes at once, up to `most`."""
    return 1 if str(device).startswith("cpu") else most
