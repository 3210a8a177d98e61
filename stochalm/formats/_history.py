from stochalm.formats.data import read_history as read_history
