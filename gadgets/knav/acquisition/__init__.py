"""From readouts to frames: noise, regridding of Cartesian and EPI lines, and the Nyquist ghost."""
