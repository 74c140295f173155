"""Welding brake drum balance weights (Meyer and Nachtsheim 1995, section 4 and table 4).

Heat is on a sliding scale: its range depends on the wire, so the two must move together. The model
is additive, with a square for each continuous factor, and has 16 parameters.
"""

import jaxdoe as doe

ranges = {
    "heat": doe.Continuous(200, 360),
    "pre_flow": doe.Continuous(0, 1),
    "post_flow": doe.Continuous(0, 3),
    "feed_speed": doe.Continuous(40, 70),
    "weld_time": doe.Continuous(1, 2),
    "crater_time": doe.Continuous(1.25, 2.5),
}
space = doe.Space(
    {
        "wire": doe.Categorical(["silicone bronze", "nickel iron"]),
        "drum": doe.Categorical(["cold", "preheat", "grind"]),
        **ranges,
    },
    constraints=[
        "(wire == 'silicone bronze' and heat >= 275) or (wire == 'nickel iron' and heat <= 275)"
    ],
)
model = doe.Linear(". + " + " + ".join(f"I({name}**2)" for name in ranges))

utility = doe.DOptimality(model)
runs = 18
