"""The encoding model of a 3-D Cartesian frame, laid out for millions of voxels.

Arrays have the read axis first and the channels last, so that one vector instruction serves all channels.
"""
