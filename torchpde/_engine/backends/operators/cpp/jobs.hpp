// How threads share the tasks of a launch. `library.py` fills in a job's fields, in their order.

struct Job {
  Index next_share, scratch_floats;
  float* scratch;  // zeros, so many for each thread
  Index tasks, shares, bfloat16, weight_floats;
  // Each share sums its own gradients of the weights, so they do not depend on the threads' timing.
  float *weights, *weight_gradients;
};

// A kernel takes its matrices from the scratch memory. Without any, it only says how much it needs.
template <class Kernel, class ItsJob>
INLINE void run(Index thread, ItsJob& job) {
  Arena memory{Index(job.scratch) + 4 * thread * job.scratch_floats};
  Kernel kernel(job, memory);
  if (!job.scratch) {
    job.scratch_floats = memory.used;
    return;
  }
  kernel.prepare();
  for (Index share; (share = __atomic_fetch_add(&job.next_share, 1, __ATOMIC_RELAXED)) < job.shares;)
    for (Index task = job.tasks * share / job.shares; task < job.tasks * (share + 1) / job.shares; ++task)
      kernel.run(task, share);
}

#ifdef _WIN32
#define EXPORT extern "C" __declspec(dllexport)
#else
#define EXPORT extern "C"
#endif

// An entry point has the signature that `torch_parallel_for` calls.
#define KERNEL(name, ItsJob, Kernel) \
  EXPORT void name(Index thread, Index, ItsJob* job) { run<Kernel>(thread, *job); }
