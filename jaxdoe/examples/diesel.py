"""Sixteen factors of a diesel injector (Meyer and Nachtsheim 1995, section 4 and table 3).

A list of candidates would have 393,216 runs. The model has the main effects, and a square for the
factor with three levels, which makes the paper's 22 parameters.
"""

import jaxdoe as doe

space = doe.Space(
    {
        "pump_rate": doe.Continuous(-3, 3),
        "air_pressure": doe.Continuous(3.5, 4.5),
        "fixture": doe.Categorical(["one pin", "two pin"]),
        "spring_compression": doe.Continuous(1, 1.8),
        "spring_scragg": doe.Categorical(["on", "off"]),
        "position": doe.Categorical(["vertical", "horizontal"]),
        "oil": doe.Categorical(["new", "old"]),
        "cone": doe.Categorical(["steel", "plastic"]),
        "cap_nut_torque": doe.Continuous(35, 50),
        "preclamp": doe.Categorical(["incorrect", "correct"]),
        "injector_tap": doe.Categorical(["yes", "no"]),
        "clamping_pressure": doe.Categorical([500, 750, 1000, 2000]),
        "shim": doe.Discrete([1, 1.28, 1.56]),
        "purge_time": doe.Categorical([0, 1, 5, 15]),
        "delay_1": doe.Continuous(5, 20),
        "delay_2": doe.Continuous(5, 10),
    }
)
model = doe.Linear(". + I(shim**2)")

utility = doe.DOptimality(model)
runs = 32
