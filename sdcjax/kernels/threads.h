// Shares the scoring of chunks of states on tiles of frames over XLA's threads.
#pragma once

#include <sched.h>

#include <algorithm>
#include <atomic>

#include "ffi.h"
#include "vectors.h"

namespace {

constexpr int kTermsPerThread = 1 << 22;  // Less work than this does not repay a wake-up.

// Threads claim (chunk, tile) pairs until none is left. The caller works too, and waits only for
// pairs that a running thread has claimed, so a busy pool cannot deadlock it. A helper that starts
// late finds nothing to do; the last one out frees the job.
template <typename Scorer, typename Plan>
struct Job {
  explicit Job(const Plan& plan) : plan(plan), total(plan.chunks * plan.tiles) {}

  void Work() {
    static thread_local Scorer scorer;
    for (int64_t item, loaded = -1; (item = claimed++) < total; ++finished) {
      if (item / plan.tiles != loaded) scorer.Load(plan, loaded = item / plan.tiles);
      scorer.Score(plan, item % plan.tiles);
    }
  }

  void Release() {
    if (--owners == 0) delete this;
  }

  const Plan plan;
  const int64_t total;
  std::atomic<int64_t> claimed{0}, finished{0}, owners{1};
};

bool Failed(const XLA_FFI_Api* api, XLA_FFI_Error* error) {
  if (!error) return false;
  XLA_FFI_Error_Destroy_Args args{XLA_FFI_Error_Destroy_Args_STRUCT_SIZE, nullptr, error};
  api->XLA_FFI_Error_Destroy(&args);
  return true;
}

// `terms` measures the work: frames times Gaussians times streams or features.
template <typename Scorer, typename Plan>
void Run(const Plan& plan, int64_t terms, Call call) {
  using Shared = Job<Scorer, Plan>;
  const XLA_FFI_Api* api = call.frame->api;
  int64_t threads = 1;
  XLA_FFI_ThreadPool_NumThreads_Args count{XLA_FFI_ThreadPool_NumThreads_Args_STRUCT_SIZE, nullptr,
                                           call.frame->ctx, &threads};
  if (Failed(api, api->XLA_FFI_ThreadPool_NumThreads(&count))) threads = 1;

  Shared* job = new Shared(plan);
  threads = std::min({threads, job->total, CeilDiv(terms, kTermsPerThread)});
  XLA_FFI_Task* help = [](void* job) { ((Shared*)job)->Work(), ((Shared*)job)->Release(); };
  for (int64_t i = 1; i < threads; ++i) {
    XLA_FFI_ThreadPool_Schedule_Args task{XLA_FFI_ThreadPool_Schedule_Args_STRUCT_SIZE, nullptr,
                                          call.frame->ctx, help, job};
    ++job->owners;
    if (Failed(api, api->XLA_FFI_ThreadPool_Schedule(&task))) --job->owners;
  }
  job->Work();
  while (job->finished < job->total) sched_yield();
  job->Release();
}

}  // namespace
