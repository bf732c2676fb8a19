site_name: jaxgcrl-srl
theme: readthedocs
validation: {links: {anchors: warn, unrecognized_links: warn}, nav: {omitted_files: warn}}
nav:
  - index.md
  - Start: [install.md, tutorial.md, method.md, srl-plus.md]
  - Use: [training.md, environments.md, resuming.md, using-a-run.md, recipes.md, comparing.md, devices.md, troubleshooting.md]
  - Extend: [own-robots.md, own-environments.md, own-agents.md, library.md]
  - Evidence: [race.md, results.md, reproducing.md, speed.md]
  - Look up: [reference.md, glossary.md, run-folder.md, upstream.md, contributing.md]
