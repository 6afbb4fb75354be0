# An example for an HPE Cray system, with seisbatch installed without its [mpi] extra and no image.
account: my-project
modules: [cray-mpich-abi]
mpi: cray_shasta
environment:
  MPI4PY_LIBMPI: libmpi.so.12
scrontab: false   # schedule with a job that resubmits itself

ingest: {tasks: 16, time: "02:00:00"}
train: {tasks: 16, cpus_per_task: 8, time: "08:00:00"}
scan: {nodes: 2, tasks_per_node: 128, time: "01:00:00"}
gather: {tasks: 16, time: "01:00:00"}
