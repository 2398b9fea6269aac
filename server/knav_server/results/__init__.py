"""The results folder of a scan that has ended, read again for export and analysis."""
