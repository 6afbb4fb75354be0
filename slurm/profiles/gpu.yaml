# An example for nodes with four GPUs. Copy it, and fill in your site's names.
account: my-project
mail: me@example.org       # told when a step fails
modules: [apptainer]
image: seisbatch-cpu.sif   # relative to the folder that you submit from
binds: [/scratch]          # the job's own files and folders are bound without being listed
mpi: pmi2                  # the image's MPICH; pmix for a site's Open MPI

fetch: {partition: transfer, time: "08:00:00"}   # a partition that has a network
ingest: {partition: cpu, tasks: 8, memory_per_cpu: 2G, time: "02:00:00"}
gather: {partition: cpu, tasks: 8, memory_per_cpu: 4G, time: "01:00:00"}

# Training asks for GPUs per node, since GPUs per task can hide peers from NCCL.
# The networks are small, so one node is plenty: each GPU needs 64 examples a step to be busy.
train:
  partition: gpu
  image: seisbatch-cuda.sif
  nodes: 1
  tasks_per_node: 4
  gpus_per_node: 4
  cpus_per_task: 4
  time: "08:00:00"

# A rank spends most of a scan reading and preparing records, so several share each card.
# `seisbatch doctor --full --archive A` on a GPU node says how many, or that CPUs would do as well.
scan:
  partition: gpu
  image: seisbatch-cuda.sif
  nodes: 1
  tasks_per_node: 32
  gpus_per_node: 4
  cpus_per_task: 2         # one prepares the next batch while the other drives the card
  time: "04:00:00"
