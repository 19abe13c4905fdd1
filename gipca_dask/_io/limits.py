"""Bounds on memory, and limits on size that lie far above real use. docs/inputs.md states them."""

# A parsed file up to this size stays in memory; a larger one goes to a source store.
IN_MEMORY_BYTES = 128 * 2**20
# Entries in one chunk, where we choose the chunk.
CHUNK_ENTRIES = 2**21
# Dense entries that a conversion or a scan holds at once.
TILE_ENTRIES = 2**24

MAX_LINE_CHARACTERS = 2**28
MAX_COLUMNS = 20_000_000
MAX_LINES_WITHOUT_DATA = 100_000
MAX_DECOMPRESSED_BYTES = 2**42
MAX_COMPRESSION_RATIO = 20_000
MAX_WORKBOOK_BYTES = 2**31
MAX_JSON_BYTES = 2**28
MAX_CHUNK_BYTES = 2**32
MAX_AXIS_LENGTH = 500_000_000
