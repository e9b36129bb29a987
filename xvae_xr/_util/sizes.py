"""How much is worked on at a time. These affect speed and memory, and no statistic."""

VALUES_IN_CACHE = 2**17  # about as many as a processor's cache holds
SITES_AT_ONCE = 1024  # so that a task is worth starting, and its arrays stay small
CHUNK_BYTES = 30 * 2**20  # of an ensemble; larger arrays are mapped afresh each time, which is slow
