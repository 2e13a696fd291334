from . import calibration as calibration
from . import of_models as of_models
from . import scores as scores
