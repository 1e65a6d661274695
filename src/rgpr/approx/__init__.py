"""Fast Gaussian-process regression on long autocorrelated records.

```python
fitted = approx.fit(approx.Vecchia(), x, y, time=t)
prediction = approx.predict(fitted, x_new, time=t_new, noise=True)
```
"""

from rgpr.approx._data.metrics import coverage, nlpd, rmse
from rgpr.approx._data.robot import robot_arm
from rgpr.approx._data.thinning import thinning_number
from rgpr.approx._fitted.change import Change, compare
from rgpr.approx._fitted.fit import Fitted, fit, predict
from rgpr.approx._fitted.storage import load, save
from rgpr.approx._methods.base import Method
from rgpr.approx._methods.localgp import LocalGP
from rgpr.approx._methods.tempgp import TempGP
from rgpr.approx._methods.twingp import TwinGP
from rgpr.approx._methods.vecchia import Vecchia

__all__ = [
    "Change",
    "Fitted",
    "LocalGP",
    "Method",
    "TempGP",
    "TwinGP",
    "Vecchia",
    "compare",
    "coverage",
    "fit",
    "load",
    "nlpd",
    "predict",
    "rmse",
    "robot_arm",
    "save",
    "thinning_number",
]
