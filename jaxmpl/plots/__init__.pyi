from .kinds import plot_effect as plot_effect
from .kinds import plot_fit as plot_fit
from .states import plot_states as plot_states
