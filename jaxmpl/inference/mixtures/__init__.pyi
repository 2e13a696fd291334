from . import cure as cure
from . import frailty as frailty
from . import plateau as plateau
