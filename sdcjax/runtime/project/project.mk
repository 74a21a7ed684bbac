# `make` builds ./listen for this machine. `make emulate AUDIO=FILE.raw` runs on a Cortex-M4.
CFLAGS ?= -O2
ARM_CC ?= arm-none-eabi-gcc
QEMU ?= qemu-system-arm

# Without fused multiply-adds, every machine rounds alike and so hears the same words.
STRICT := -std=c99 -ffp-contract=off -Wall -Wextra -Wpedantic -Wshadow -Wconversion -Werror
CORTEX_M4 := -O2 -mcpu=cortex-m4 -mthumb -mfpu=fpv4-sp-d16 -mfloat-abi=hard -ffunction-sections \
  -fdata-sections -nostartfiles --specs=nano.specs -Wl,--gc-sections
RUNTIME := cepstra.c history.c image.c listener.c matrix.c observer.c result.c rivals.c scorer.c \
  search.c slots.c
SHARED := $(RUNTIME) model.c json.c

.PHONY: emulate clean

listen: listen.c $(SHARED) $(wildcard *.h)
	$(CC) $(STRICT) $(CFLAGS) -o $@ listen.c $(SHARED) $(LDFLAGS) -lm

build/board.elf: board.c board.ld $(SHARED) $(wildcard *.h)
	@mkdir -p build
	@$(ARM_CC) $(STRICT) $(CORTEX_M4) -T board.ld -o $@ board.c $(SHARED) -lm

emulate: build/board.elf
	@test -f "$$AUDIO" || { echo "No file '$$AUDIO': give AUDIO=FILE.raw" >&2; exit 1; }
	@cp -f "$$AUDIO" build/audio.raw
	@$(QEMU) -M mps2-an386 -display none -monitor none -serial none -icount shift=0 \
	  -semihosting-config enable=on,target=native -kernel $<

clean:
	rm -f listen build/board.elf build/audio.raw
