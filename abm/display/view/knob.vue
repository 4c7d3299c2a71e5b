<template>
  <div class="abm-knob" :data-key="name">
    <div class="abm-knob-head">
      <label :for="name">{{ name.replace(/^\w+\./, "") }}</label>
      <input :id="name" v-model="typed" :class="{ wide: !slider }"
             spellcheck="false" autocomplete="off" @change="turn(typed)" />
    </div>
    <input v-if="slider" type="range" :min="slider[0]" :max="slider[1]" :step="slider[2]"
           :value="typed === 'inf' ? slider[1] : typed" :aria-label="name + ' slider'"
           @input="typed = $event.target.value" @change="turn($event.target.value)" />
    <div v-if="choices.length" class="abm-choices">
      <button v-for="choice in choices" :class="{ on: choice === text }" @click="turn(choice)">
        {{ choice }}
      </button>
    </div>
    <small>{{ meaning }}</small>
  </div>
</template>
<script>
module.exports = {
  data: () => ({ typed: "" }),
  created() { this.typed = this.text },
  watch: {
    text() { this.typed = this.text },
    refusals() { this.typed = this.text },
  },
}
</script>
