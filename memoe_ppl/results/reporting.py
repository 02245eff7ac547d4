"""The methods of `Fit` that give its residuals and its report."""

from memoe_ppl.results.fitted import Fitted


class Reporting(Fitted):
    pass
