"""Fast Gaussian-process regression on long autocorrelated records.

```python
fitted = approx.fit(approx.Vecchia(), x, y, time=t)
prediction = approx.predict(fitted, x_new, time=t_new, noise=True)
```
"""

from rgpr.approx._fit import Fitted, fit, predict
from rgpr.approx._localgp import LocalGP
from rgpr.approx._metrics import coverage, nlpd, rmse
from rgpr.approx._robot import robot_arm
from rgpr.approx._storage import load, save
from rgpr.approx._tempgp import TempGP
from rgpr.approx._thinning import thinning_number
from rgpr.approx._twingp import TwinGP
from rgpr.approx._vecchia import Vecchia

__all__ = [
    "Fitted",
    "LocalGP",
    "TempGP",
    "TwinGP",
    "Vecchia",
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
