from . import bootstrap as bootstrap
from . import comparison as comparison
from . import effects as effects
from . import hypotheses as hypotheses
from . import proportionality as proportionality
from . import residuals as residuals
from . import term_tests as term_tests
from . import turnbull as turnbull
