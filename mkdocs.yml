site_name: jaxgcrl-srl
theme: readthedocs
validation: {links: {anchors: warn, unrecognized_links: warn}, nav: {omitted_files: warn}}
nav:
  - index.md
  - Start: [install.md, tutorial.md, method.md, srl-plus.md]
  - Use: [training.md, environments.md, using-a-run.md, comparing.md]
  - Extend: [own-robots.md, own-environments.md, own-agents.md]
  - Evidence: [results.md, reproducing.md, speed.md]
  - Look up: [run-folder.md, contributing.md]
