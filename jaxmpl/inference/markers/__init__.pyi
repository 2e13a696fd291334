from . import scan as scan
