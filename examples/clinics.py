"""Write clinics.csv: a synthetic trial at four clinics. No row of it is a real person."""

import numpy as np
import pandas as pd
from scipy.special import expit

random = np.random.default_rng(0)
tables = []
for clinic, rows, mean_age in (
    ("north", 260, 58),
    ("east", 140, 66),
    ("south", 320, 61),
    ("west", 80, 70),
):
    age = random.normal(mean_age, 10, rows).round().astype(int)
    treated = random.integers(2, size=rows)
    smoking = random.choice(["never", "former", "current"], rows, p=[0.5, 0.3, 0.2])
    log_odds = -0.6 - 0.7 * treated + 0.04 * (age - 60) + 0.8 * (smoking == "current")
    columns = {"clinic": clinic, "age": age, "smoking": smoking, "treated": treated}
    tables.append(pd.DataFrame(columns | {"readmitted": random.binomial(1, expit(log_odds))}))

table = pd.concat(tables)
table.to_csv("clinics.csv", index=False, lineterminator="\n")
print(f"Wrote {len(table)} rows to clinics.csv.")
