"""Reports: single HTML pages that need nothing else to be read.

`page` knows HTML, `sections` what to say of a fit, and `checklist` where GRoLTS's items are met.
"""
