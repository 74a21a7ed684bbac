# In your own project: add_subdirectory(firmware), and target_link_libraries(app PRIVATE sdcjax).
cmake_minimum_required(VERSION 3.16)
project(sdcjax C)

add_library(sdcjax STATIC
  cepstra.c history.c image.c listener.c matrix.c model.c observer.c result.c rivals.c scorer.c
  search.c slots.c)
target_include_directories(sdcjax PUBLIC ${CMAKE_CURRENT_SOURCE_DIR})
target_compile_features(sdcjax PUBLIC c_std_99)
# Without fused multiply-adds, every machine rounds alike and so hears the same words.
target_compile_options(sdcjax PRIVATE $<$<C_COMPILER_ID:GNU,Clang,AppleClang>:-ffp-contract=off>)
target_link_libraries(sdcjax PUBLIC $<$<C_COMPILER_ID:GNU,Clang>:m>)

if(CMAKE_SOURCE_DIR STREQUAL CMAKE_CURRENT_SOURCE_DIR AND NOT CMAKE_CROSSCOMPILING)
  add_executable(listen listen.c json.c)
  target_link_libraries(listen PRIVATE sdcjax)
endif()
