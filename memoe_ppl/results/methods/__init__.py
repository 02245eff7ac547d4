"""The methods of `Fit`, group by group."""
