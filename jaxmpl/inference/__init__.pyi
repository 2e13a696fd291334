from . import bootstrap as bootstrap
from . import comparison as comparison
from . import hypotheses as hypotheses
from . import proportionality as proportionality
from . import residuals as residuals
from . import turnbull as turnbull
