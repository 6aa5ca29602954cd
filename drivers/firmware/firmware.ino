// An example port, for a Teensy 3.2: DAC on A14, sensor on A0, drive monitor on A1, native USB.
// It has been compiled against a stand-in for the Arduino headers only, and has run on no board.
//
// The pins take 0 to 3.3 V. If a stage of your own shifts or scales a signal, give the range that results
// in BOARD. Pull the amplifier's input to its safe level, as the DAC floats during a reset.
#include "rt_device.h"

static const rt_board BOARD = {0, 3300000, 0, 3300000, 12, 12, 0};
static const uint32_t SHORTEST_PERIOD_US = 50;

static rt_device device;
static IntervalTimer timer;

static void on_timer() { rt_tick(&device); }

uint32_t rt_board_set_rate(uint32_t millihertz) {
    if (!millihertz) return 0;
    const uint32_t period_us = (1000000000ul + millihertz / 2) / millihertz;
    timer.end();
    if (period_us < SHORTEST_PERIOD_US || !timer.begin(on_timer, period_us)) return 0;
    return (1000000000ul + period_us / 2) / period_us;
}

uint16_t rt_board_read(uint8_t input) { return (uint16_t)(analogRead(input == RT_SENSOR ? A0 : A1) << 4); }

void rt_board_write(uint16_t code) { analogWrite(A14, code >> 4); }

size_t rt_board_send(const uint8_t *bytes, size_t count) {
    const size_t room = (size_t)Serial.availableForWrite();
    return Serial.write(bytes, count < room ? count : room);
}

void rt_board_lock(void) { noInterrupts(); }

void rt_board_unlock(void) { interrupts(); }

void setup() {
    analogReadResolution(12);
    analogReadAveraging(1);
    analogWriteResolution(12);
    rt_board_write(BOARD.dac_boot_code);
    rt_init(&device, &BOARD);
    Serial.begin(921600);
}

void loop() {
    for (int waiting = Serial.available(); waiting > 0; waiting--) {
        const uint8_t value = (uint8_t)Serial.read();
        rt_receive(&device, &value, 1);
    }
    rt_poll(&device);
}
