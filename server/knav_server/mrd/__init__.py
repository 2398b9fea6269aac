"""ISMRMRD (MRD) on the wire and in files."""

import warnings

with warnings.catch_warnings():  # importing ismrmrd switches every warning of the process on
    import ismrmrd as ismrmrd
