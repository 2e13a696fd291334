from .distributions import plot_distributions as plot_distributions
from .fit_check import draw_fit_check as draw_fit_check
from .kinds import plot_effect as plot_effect
from .kinds import plot_fit as plot_fit
from .lasso import draw_lasso_path as draw_lasso_path
from .states import plot_states as plot_states
