"""Text tables as people save them: bytes to lines, lines to cells, cells to numbers."""
