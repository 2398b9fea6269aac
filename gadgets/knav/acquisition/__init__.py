"""From readouts to frames: noise, the regridding of Cartesian and EPI lines, and the Nyquist ghost."""
