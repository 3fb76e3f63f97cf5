// How threads share the tasks of a launch. `library.py` fills in a job's fields, in their order.

struct Job {
  Index next_share, scratch_floats;
  float* scratch;  // zeros, so many for each thread
  Index tasks, shares, bfloat16, weight_floats;
  // Each share sums its own gradients of the weights, so they do not depend on the threads' timing.
  float *weights, *weight_gradients;

  Index take_share() { return __atomic_fetch_add(&next_share, 1, __ATOMIC_RELAXED); }

  Arena gradients_of(Index share) const {
    return {Index(weight_gradients) + 4 * share * weight_floats};
  }

  // No product has larger factors than the weights and all the scratch memory so far.
  GradientProducts gradient_products(Arena& memory) const {
    if (!(HAS_BFLOAT16 && bfloat16)) return {nullptr};
    return {memory.packed(1, memory.used + weight_floats).data};
  }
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
  for (Index share; (share = job.take_share()) < job.shares;) {
    const Index first = job.tasks * share / job.shares, end = job.tasks * (share + 1) / job.shares;
    for (Index task = first; task < end; ++task) kernel.run(task, share);
  }
}

#ifdef _WIN32
#define EXPORT extern "C" __declspec(dllexport)
#else
#define EXPORT extern "C"
#endif

// An entry point has the signature that `torch_parallel_for` calls.
// A library has one direction only, so that inference compiles no more than it needs.
#define KERNEL(name, ItsJob, Forward, Backward)          \
  EXPORT void name(Index thread, Index, ItsJob* job) {   \
    if constexpr (BACKWARD) run<Backward>(thread, *job); \
    else run<Forward>(thread, *job);                     \
  }
