"""How much a reader takes. `docs/readings.md` lists these beside the limits of a run."""

MAX_ROWS = 50_000_000  # kept from one file
MAX_COLUMNS = 20_000
MAX_UNPACKED_BYTES = 20 * 2**30
# A workbook is held in memory whole.
MAX_WORKBOOK_BYTES = 2**30
MAX_LINE_BYTES = 2**20
MAX_SETTINGS_BYTES = 20 * 2**20
MAX_FIELD_LINES = 20_000_000
