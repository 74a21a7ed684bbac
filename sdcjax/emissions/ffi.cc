// XLA's foreign function interface, in C. Its C++ wrapper takes longer to compile than our code.

#include "xla/ffi/api/c_api.h"

namespace {

// XLA first calls a handler only to ask for its version. Answers, and says if this was that call.
bool AskedForMetadata(XLA_FFI_CallFrame* call) {
  if (!call->extension_start || call->extension_start->type != XLA_FFI_Extension_Metadata)
    return false;
  XLA_FFI_Metadata* metadata = ((XLA_FFI_Metadata_Extension*)call->extension_start)->metadata;
  metadata->api_version = {XLA_FFI_Api_Version_STRUCT_SIZE, nullptr, XLA_FFI_API_MAJOR,
                           XLA_FFI_API_MINOR};
  metadata->traits = 0;
  metadata->state_type_id = XLA_FFI_UNKNOWN_TYPE_ID;
  return true;
}

// An argument or a result, which converts to a pointer of any type.
struct Buffer {
  template <typename T>
  operator T*() const {
    return (T*)buffer->data;
  }
  int64_t Size(int axis) const { return buffer->dims[axis]; }

  const XLA_FFI_Buffer* buffer;
};

Buffer Argument(XLA_FFI_CallFrame* call, int i) { return {(XLA_FFI_Buffer*)call->args.args[i]}; }
Buffer Result(XLA_FFI_CallFrame* call, int i) { return {(XLA_FFI_Buffer*)call->rets.rets[i]}; }

}  // namespace
