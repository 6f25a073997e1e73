# @package _global_
# Your own head, in place of the template. See docs/your-data.md; null is each option's default.
forward: null
source_positions: null
forward_channels: null
electrodes: null
electrode_frame: null
regions: null
max_gb: null
