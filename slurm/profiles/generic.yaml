# The default: the site's default partition, CPUs only, and seisbatch as it is installed here.
# `seisbatch keys --profile` lists every key of a profile.
mpi: pmi2

fetch: {time: "08:00:00"}   # name a partition that has a network, if not all do
ingest: {tasks: 1, time: "02:00:00"}
train: {tasks: 4, time: "08:00:00"}
scan: {tasks: 8, time: "04:00:00"}
gather: {tasks: 1, time: "01:00:00"}
