"""The methods of `Fit` that describe its experts."""

import numpy as np
import pandas as pd

from memoe_ppl.errors import DataError
from memoe_ppl.results.fitted import Fitted


class Describing(Fitted):
    @property
    def responsibilities(self) -> pd.DataFrame:
        """P(expert | the subject's responses) for each row used, under the data's own index."""
        design, gamma = self._solution.design, self._solution.responsibilities
        experts = pd.RangeIndex(gamma.shape[1], name="expert")
        return pd.DataFrame(gamma, design.index[design.rows], experts, copy=True)

    @property
    def class_probabilities(self) -> pd.DataFrame:
        """P(expert | responses) by subject, for a model with ``labels="subject"``."""
        if not self._solution.problem.spec.subject_labels:
            raise DataError(
                "This model gives each row its own expert, so subjects have no class. Use "
                "fit.responsibilities, or fit with labels='subject'."
            )
        design = self._solution.design
        first = np.unique(design.subject, return_index=True)[1]
        return self.responsibilities.iloc[first].set_axis(design.subject_ids)
