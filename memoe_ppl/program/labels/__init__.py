"""How the experts' labels are drawn, a file for each process.

A new process is a file with a subclass of `LabelProcess`, or of `MarkovProcess` if a label depends
on the one before, and its name here.
"""

from memoe_ppl.program.labels.by_row import ByRow
from memoe_ppl.program.labels.by_subject import BySubject
from memoe_ppl.program.labels.process import LabelProcess

LABELS: dict[str, LabelProcess] = {"observation": ByRow(), "subject": BySubject()}
