# @package _global_
hydra:
  output_subdir: null  # a job's folder holds only what the command writes
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  help:  # for --help beside other flags, such as --config-dir
    template: |
      ${hydra.help.header}
      Choose with group=name:

      $APP_CONFIG_GROUPS
      Change with key=value. docs/ describes each; these are the present values:

      $CONFIG
