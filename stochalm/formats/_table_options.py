from stochalm.formats.tables import TableOptions as TableOptions
