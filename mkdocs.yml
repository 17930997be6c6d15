site_name: cvxpy-persp
theme: readthedocs
nav:
  - index.md
  - models.md
  - options.md
  - conflicts.md
  - integers.md
  - many-solves.md
  - frontier.md
  - libraries.md
  - first-run.md
  - method.md
  - presolve.md
  - engines.md
  - tree.md
  - performance.md
  - limits.md
  - architecture.md
validation:
  omitted_files: warn
  anchors: warn
