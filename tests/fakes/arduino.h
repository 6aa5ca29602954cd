// The few declarations that the example sketch uses.
#include <stddef.h>
#include <stdint.h>

enum { A0, A1, A14 };
struct IntervalTimer {
    bool begin(void (*function)(), uint32_t microseconds);
    void end();
};
struct SerialPort {
    void begin(long baud);
    int available(), availableForWrite(), read();
    size_t write(const uint8_t *bytes, size_t count);
};
extern SerialPort Serial;
int analogRead(uint8_t pin);
void analogWrite(uint8_t pin, int value), analogReadResolution(int bits), analogWriteResolution(int bits);
void analogReadAveraging(int count), noInterrupts(), interrupts();
