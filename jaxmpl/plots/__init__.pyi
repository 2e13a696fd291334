from .kinds import plot_fit as plot_fit
