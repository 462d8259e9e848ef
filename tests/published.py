"""Three published data sets, and summaries of their posteriors.

`published` holds a mean and its Monte Carlo standard error, as the source gives them. `exact` holds
means, and for the beetles standard deviations, found by float64 quadrature.
"""

from types import SimpleNamespace

import numpy as np

# Bliss (1935), The calculation of the dosage-mortality curve. Summaries: the BUGS examples,
# volume 2.
BEETLES = SimpleNamespace(
    log_dose=np.array([1.6907, 1.7242, 1.7552, 1.7842, 1.8113, 1.8369, 1.861, 1.8839]),
    exposed=np.array([59.0, 60, 62, 56, 63, 59, 62, 60]),
    killed=np.array([6.0, 13, 18, 28, 52, 53, 61, 60]),
    published={
        "logit": {"alpha": (-60.78, 0.05287), "beta": (34.3, 0.02975)},
        "probit": {"alpha": (-35.08, 0.03017), "beta": (19.81, 0.01749)},
        "cloglog": {"alpha": (-39.7, 0.0327), "beta": (22.11, 0.01794)},
    },
    exact={
        "logit": {"alpha": (-60.8018, 5.16128), "beta": (34.3185, 2.90121)},
        "probit": {"alpha": (-35.0506, 2.64237), "beta": (19.7933, 1.48571)},
        "cloglog": {"alpha": (-39.7594, 3.22461), "beta": (22.1442, 1.7904)},
    },
)

# Gaver and O'Muircheartaigh (1987), Robust empirical Bayes analyses of event rates. Summaries of
# alpha, beta and the ten rates: the BUGS examples, volume 1.
# fmt: off
PUMPS = SimpleNamespace(
    hours=np.array([94.3, 15.7, 62.9, 126, 5.24, 31.4, 1.05, 1.05, 2.1, 10.5]),  # in thousands
    failures=np.array([5.0, 1, 5, 14, 3, 19, 1, 1, 4, 22]),
    published=np.array([
        (0.6919, 0.003669), (0.921, 0.007195), (0.05969, 0.0001867), (0.1021, 0.000559),
        (0.08897, 0.0002725), (0.1157, 0.0002161), (0.6, 0.002078), (0.6084, 0.001007),
        (0.8904, 0.005323), (0.8946, 0.005269), (1.588, 0.006662), (1.995, 0.002895),
    ]),
    exact=np.array([
        0.697169, 0.926807, 0.0598183, 0.101826, 0.0892417, 0.115788, 0.601338, 0.609388, 0.892536,
        0.892536, 1.58631, 1.98983,
    ]),
)

# Rubin (1981), Estimation in parallel randomized experiments. Summaries of mu, tau and the eight
# effects, and of their squares: posteriordb, eight_schools-eight_schools_noncentered.
EIGHT_SCHOOLS = SimpleNamespace(
    effects=np.array([28.0, 8, -3, 7, -1, 1, 18, 12]),
    errors=np.array([15.0, 10, 16, 11, 9, 11, 10, 18]),
    published=np.array([
        (4.41052, 0.03304), (3.60206, 0.03186), (6.15050, 0.05574), (4.93958, 0.04623),
        (3.90591, 0.05423), (4.79602, 0.04749), (3.61444, 0.04615), (4.05115, 0.04852),
        (6.31717, 0.04988), (4.88400, 0.05425),
    ]),
    published_squares=np.array([
        (30.4030, 0.3351), (23.2041, 0.4849), (69.3635, 1.1692), (45.9787, 0.6346),
        (43.1392, 0.6539), (45.7614, 0.6194), (34.3577, 0.4550), (39.4135, 0.5390),
        (64.9327, 0.9216), (52.1285, 0.9025),
    ]),
    exact=np.array([
        4.39682, 3.59771, 6.21188, 4.94018, 3.927, 4.7571, 3.61548, 4.04261, 6.29672, 4.85425,
    ]),
)
# fmt: on
