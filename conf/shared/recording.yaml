# @package _global_
# A recording, and how to read it. See docs/your-data.md; null is each option's default.
recording: null
noise_cov: null
window: null
condition: null
events: null
epoch: null
band: null
baseline: null
bads: null
picks: null
channels: null
sfreq: null
tmin: null
unit: null
subject: null
trans: null
bem: null
