"""From unit root tests to error correction, on output and employment in US states."""

import numpy as np

import jaxspat as jsp

produc = jsp.datasets.produc()
logs = np.log(produc.data.set_index(["state", "year"])[["gsp", "emp", "pc"]])

print("1. Unit roots: a small p-value says that the series is stationary.\n")
table = jsp.nonstationary.unit_root_table(
    logs, produc.weights, methods=["bootstrap", "ips", "cips"]
)
print(table.round(3))

print("\n2. Cointegration, without spatial lags and with them.\n")
panel = jsp.Panel.from_frame("gsp ~ emp + pc", logs, produc.weights)
print(jsp.nonstationary.cointegration_test(panel))

print("\n3. The long run.\n")
long_run = jsp.nonstationary.cointegrating_regression(panel)
print(long_run.summary())

print("\n4. The short run.\n")
short_run = jsp.nonstationary.error_correction(long_run, cov="period")
print(short_run.summary())
print(short_run.exogeneity().round(3))
