"""The checks of a scan against itself. Each names its cause in a notice, and none changes a value.

`fields` and `receivers` see every readout as it came, from the server's intake. `frames` sees each frame
after its answer, from the ROI and images gadgets, and calls `layout` and `centre`.
"""
