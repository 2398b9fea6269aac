"""Diffusion orientation distributions straight from q-space samples (Boada and Yutzy)."""

from knav.diffusion.gadget import DiffusionGadget, DiffusionSettings
from knav.diffusion.odf import OdfModel, OdfSettings
from knav.diffusion.qspace import QTable
from knav.diffusion.scheme import radial_table

__all__ = ["DiffusionGadget", "DiffusionSettings", "OdfModel", "OdfSettings", "QTable", "radial_table"]
