title: Somatosensory, visual, auditory, face and epilepsy recordings
source: the real-data sections of the five papers, and the nearest public recordings
solvers: [leadnet, sloreta]
networks:  # trained anew on each recording's sensors and noise
  cednet: ${budget.recipes.subject}
  topo_cnn: ${budget.recipes.subject_topo_cnn}
  deep_meg: ${budget.recipes.subject_deep_meg}
  deepsif: ${budget.recipes.subject_deepsif}
  cnn1d on sereega: ${budget.recipes.subject_cnn1d_sereega}
  lstm on sereega: ${budget.recipes.subject_lstm_sereega}
  deepsif on sereega: ${budget.recipes.subject_deepsif_sereega}
# `options` go to `localize`. Its files come from `local`, under data=, or else from `mne`, under
# that dataset of mne.datasets. For your own, set +experiment.analyses.NAME.options.recording=FILE.
# `expected_mm` lists rough MNI positions, of which the nearest to the peak counts.
# A network that is listed under some `also` runs on those recordings alone.
analyses:
  somatosensory:
    options: {window: [0.021, 0.029]}
    local: {recording: sep/EEG_avg.mat}
    expected_mm: [[-40, -25, 52]]  # the left hand area
  somatosensory_fem:
    options: ${..somatosensory.options}
    local:
      recording: sep/EEG_avg.mat
      forward: sep/leadfield_downsampled_5k.npy
      source_positions: sep/dipoles_downsampled_5k.mat
      electrodes: sep/electrodes.elc
    expected_mm: [[57, 107, 208]]  # the column that fits best alone, in the subject's own frame
    also: [topo_cnn]
  right_visual:
    options: {condition: Right visual, window: [0.075, 0.105], bads: [MEG 2443, EEG 053]}
    local: {recording: audvis/audvis-ave.fif.gz, noise_cov: audvis/audvis-cov.fif.gz}
    dataset: sample
    mne: {recording: MEG/sample/sample_audvis-ave.fif, noise_cov: MEG/sample/sample_audvis-cov.fif}
    expected_mm: [[-15, -90, 10]]  # the opposite occipital lobe
  left_visual:
    options: {condition: Left visual, window: [0.075, 0.105], bads: [MEG 2443, EEG 053]}
    local: ${..right_visual.local}
    dataset: sample
    mne: ${..right_visual.mne}
    expected_mm: [[15, -90, 10]]
  right_visual_eeg:  # Reynaud et al., §3.3
    options: {condition: Right visual, window: [0.075, 0.105], bads: [EEG 053], picks: eeg}
    local: ${..right_visual.local}
    dataset: sample
    mne: ${..right_visual.mne}
    expected_mm: ${..right_visual.expected_mm}
    also: [cnn1d on sereega, lstm on sereega, deepsif on sereega]
  left_visual_eeg:
    options: {condition: Left visual, window: [0.075, 0.105], bads: [EEG 053], picks: eeg}
    local: ${..right_visual.local}
    dataset: sample
    mne: ${..right_visual.mne}
    expected_mm: ${..left_visual.expected_mm}
    also: ${..right_visual_eeg.also}
  auditory:
    options: {condition: Right Auditory, window: [0.08, 0.11], bads: [MEG 2443], picks: meg}
    local: ${..right_visual.local}
    dataset: sample
    mne: ${..right_visual.mne}
    expected_mm: [[-50, -20, 10]]  # the left auditory cortex
    also: [deep_meg]
  face:
    options: {events: 1, window: [0.15, 0.19], band: [1, 30], picks: meg}
    dataset: spm_face
    mne: {recording: MEG/spm/SPM_CTF_MEG_example_faces1_3D.ds}
    expected_mm: [[40, -55, -18], [-40, -55, -18]]  # the fusiform gyri
    also: [deep_meg]
  famous_faces:  # Deep-MEG, §4.6: OpenNeuro's ds000117. A face appears 34 ms after its trigger
    options: {events: [5, 6, 7], window: [0.184, 0.224], band: [1, 40], picks: meg}
    local:
      recording: ds000117/derivatives/meg_derivatives/sub-01/ses-meg/meg/sub-01_ses-meg_task-facerecognition_run-01_proc-sss_meg.fif
    expected_mm: ${..face.expected_mm}
    also: [deep_meg]
  median_nerve_meg:  # DST-CedNet, §III-G: the left thumb in Brainstorm's sample_neuromag, at 35 ms
    options: {events: 2, epoch: [-0.1, 0.3], baseline: [-0.1, -0.005], window: [0.03, 0.04], picks: mag}
    local: {recording: sample_neuromag/data/mind004_050924_median01_raw.fif}
    expected_mm: [[40, -25, 52]]  # the right hand area
  frontal_spike:  # DST-CedNet, §III-H: the average spike of Brainstorm's sample_epilepsy
    options: {window: [-0.012, 0.012], baseline: [-0.3, -0.1], picks: eeg}
    local: {recording: sample_epilepsy/average_spike.mat}  # exported for FieldTrip; MNE reads no Deltamed
    expected_mm: [[-30, 0, 55]]  # left frontocentral
  seizure_1:
    options: {sfreq: 500}
    local: {recording: seizure/data1.mat, channels: regions-994/electrode_75.mat}
    expected_mm: [[38, -3, -28]]  # the centre of the resection
    also: [deepsif]
  seizure_2:
    options: {sfreq: 500}
    local: {recording: seizure/data2.mat, channels: regions-994/electrode_75.mat}
    expected_mm: ${..seizure_1.expected_mm}
    also: [deepsif]
  seizure_3:
    options: {sfreq: 500}
    local: {recording: seizure/data3.mat, channels: regions-994/electrode_75.mat}
    expected_mm: ${..seizure_1.expected_mm}
    also: [deepsif]
