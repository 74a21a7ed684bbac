// XLA's foreign function interface, in C. Its C++ wrapper takes longer to compile than our code.
#pragma once

#include <algorithm>
#include <new>

#include "xla/ffi/api/c_api.h"

namespace {

// An argument or a result, which converts to a pointer of any type.
struct Buffer {
  template <typename T>
  operator T*() const {
    return (T*)buffer->data;
  }
  int64_t Size(int axis) const { return buffer->dims[axis]; }
  int64_t Elements() const {
    int64_t count = 1;
    for (int axis = 0; axis < buffer->rank; ++axis) count *= Size(axis);
    return count;
  }

  const XLA_FFI_Buffer* buffer;
};

struct Call {
  Buffer Argument(int i) const { return {(XLA_FFI_Buffer*)frame->args.args[i]}; }
  Buffer Result(int i) const { return {(XLA_FFI_Buffer*)frame->rets.rets[i]}; }

  XLA_FFI_CallFrame* frame;
};

// XLA first calls a handler only to ask for its version.
XLA_FFI_Error* Handle(XLA_FFI_CallFrame* frame, void (*run)(Call)) {
  if (frame->extension_start && frame->extension_start->type == XLA_FFI_Extension_Metadata) {
    XLA_FFI_Metadata* metadata = ((XLA_FFI_Metadata_Extension*)frame->extension_start)->metadata;
    metadata->api_version = {XLA_FFI_Api_Version_STRUCT_SIZE, nullptr, XLA_FFI_API_MAJOR,
                             XLA_FFI_API_MINOR};
    metadata->traits = 0;
    metadata->state_type_id = XLA_FFI_UNKNOWN_TYPE_ID;
    return nullptr;
  }
  try {
    run({frame});
    return nullptr;
  } catch (const std::bad_alloc&) {
    XLA_FFI_Error_Create_Args error{XLA_FFI_Error_Create_Args_STRUCT_SIZE, nullptr,
                                    "out of memory", XLA_FFI_Error_Code_RESOURCE_EXHAUSTED};
    return frame->api->XLA_FFI_Error_Create(&error);
  }
}

}  // namespace

// Begins the kernel that `Library.call` knows as `Name`. Its body gets a `Call call`.
#define KERNEL(Name)                                                                       \
  static void Run##Name(Call call);                                                        \
  extern "C" XLA_FFI_Error* Name(XLA_FFI_CallFrame* frame) { return Handle(frame, Run##Name); } \
  static void Run##Name(Call call)
