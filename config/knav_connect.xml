<?xml version="1.0" encoding="UTF-8"?>
<!-- Gadgetron hands each scan to a running `knav serve`. Prefer this: the server is warm. -->
<configuration>
  <version>2</version>
  <readers>
    <reader><dll>gadgetron_core_readers</dll><classname>AcquisitionReader</classname></reader>
    <reader><dll>gadgetron_core_readers</dll><classname>WaveformReader</classname></reader>
    <reader><dll>gadgetron_core_readers</dll><classname>ImageReader</classname></reader>
  </readers>
  <writers>
    <writer><dll>gadgetron_core_writers</dll><classname>ImageWriter</classname></writer>
    <!-- The next two serve feedback.pass_imaging and feedback.carrier = "waveform". -->
    <writer><dll>gadgetron_core_writers</dll><classname>AcquisitionWriter</classname></writer>
    <writer><dll>gadgetron_core_writers</dll><classname>WaveformWriter</classname></writer>
  </writers>
  <stream>
    <external>
      <connect address="127.0.0.1" port="9002"/>
      <configuration>
        <!-- The server's own configuration applies, unless a preset is named: <property name="config" value="demo"/> -->
        <!-- Any key can be overridden: <property name="motion.discard" value="4"/> -->
      </configuration>
    </external>
    <!-- With feedback.pass_imaging = true, Gadgetron's own reconstruction can follow here. -->
  </stream>
</configuration>
