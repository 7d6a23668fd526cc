// Lets a library built with libc++ throw through a torch built with GNU's libstdc++, for
// test_clang.sh. Preloaded, it makes GNU's run time the one that handles all exceptions, and gives
// it the work of libc++'s exception_ptr, which has the same layout. macOS has only libc++.
#include <exception>
#include <new>

using Pointer = std::exception_ptr;

void copy(Pointer* self, const Pointer& other) asm("_ZNSt13exception_ptrC1ERKS_");
Pointer& assign(Pointer* self, const Pointer& other) asm("_ZNSt13exception_ptraSERKS_");
void destroy(Pointer* self) asm("_ZNSt13exception_ptrD1Ev");
void rethrow(Pointer pointer) asm("_ZSt17rethrow_exceptionSt13exception_ptr");

void copy(Pointer* self, const Pointer& other) { new (self) Pointer(other); }
Pointer& assign(Pointer* self, const Pointer& other) { return *self = other; }
void destroy(Pointer* self) { self->~Pointer(); }
void rethrow(Pointer pointer) { std::rethrow_exception(pointer); }
