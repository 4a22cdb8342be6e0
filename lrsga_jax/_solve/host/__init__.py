"""Searches that Python steers from the host, for the second try of `solve` and for the analysis.

| file | job |
|---|---|
| `flat` | a problem's functions, for NumPy and SciPy to call |
| `region` | how large the variables are, and where to draw starts |
| `newton` | the one search for roots, which is drawn to those that play leaves too |
"""
