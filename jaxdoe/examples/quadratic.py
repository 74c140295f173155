"""The full quadratic in two factors and six runs (Meyer and Nachtsheim 1995, section 2.6).

The best design moves three of its runs off the 3 by 3 grid.
"""

import jaxdoe as doe

model = doe.Linear("quad(x1, x2)")

utility = doe.DOptimality(model)
space = doe.Space({"x1": doe.Continuous(-1, 1), "x2": doe.Continuous(-1, 1)})
runs = 6
